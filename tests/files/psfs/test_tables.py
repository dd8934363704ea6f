import numpy as np
import pytest

from pnpd_torch.files.psfs.tables import parse_table

TABLE = [[0, 0.25, 1], [2.5, -0.001, 3]]


@pytest.mark.parametrize(
    "text",
    [
        "0,0.25,1\n2.5,-1e-3,3",
        "0, 0.25, 1,\r\n2.5, -1E-03, 3,\r\n",
        "0\t0.25\t1\r2.5\t-0.001\t3\r",
        "   0   .25  1\n 2.5 −0.001  3.\n",
        "0;0,25;1\n2,5;-0,001;3",
        "0\t0,25\t1\n2,5\t-0,001\t3",
        "0 0,25 1\n2,5 -0,001 3",
        '0,"0,25",1\n"2,5","-0,001",3',
        "sep=;\nPSF; größe 2 x 3;\n;;\n0;0,25;1\n\n2,5;-0,001;3\n;;",
        "Bead 7, measured 2024-01-02\n# note\n0 0.25 1 # top\n2.5 -0.001 3",
        "a,b,c\n0,0.25,1\n2.5,-0.001,3",
        ",0,1,2\n0,0,0.25,1\n1,2.5,-0.001,3",
        '"","V1","V2","V3"\n"1",0,0.25,1\n"2",2.5,-0.001,3',
        '"V1" "V2" "V3"\n"1" 0 0.25 1\n"2" 2.5 -0.001 3',
        "V1\tV2\tV3\n1\t0\t0.25\t1\n2\t2.5\t-0.001\t3",
        ",,,\n,0,0.25,1\n,2.5,-0.001,3",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_every_spelling_gives_the_same_table(text, encoding):
    assert parse_table(text.encode(encoding)).tolist() == TABLE


def test_a_title_in_a_legacy_code_page_does_no_harm():
    assert parse_table("Größe in µm\n1 2\n3 4".encode("cp1252")).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n4,5", "line 2 has 2 numbers"),
        ("1,2,3\n4,,6", "line 2, column 2: the cell is empty"),
        ("1\t2\t3\n4\t\t6", "line 2"),
        ("1,O.2,3\n4,5,6", "line 1, column 2: 'O.2'"),
        ("1,2,3\n4,5,6\nTotal,21", "line 3, column 1"),
        ("12;1.234;12\n3;40;3", "decimals or thousands"),
        ("12\t1,234\t12\n3\t40\t3", "decimals or thousands"),
        ("0,25\n0,5\n0,25", "one number or two"),
        ("0,1,2\n0.1,0.2,0.1\n0.1,0.2,0.1", "number the columns"),
        ("0,1,2\n1,2,1\n2,4,2\n1,2,1", "number the columns"),
        ("0,1,2,3\n0.0,9.0,255.0,9.0", "number the columns"),
        ('"1" 1 2 1\n"2" 2 4 2\n"3" 1 2 1', "number the rows"),
        ("#DIV/0!,2,3\n4,5,6", "line 1, column 1"),
        ("1 2 3\n#N/A 5 6", "line 2, column 1"),
        ("only words", "no row of plain numbers"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_table(text.encode())


@pytest.mark.parametrize("text", ["1 2 3\n4 5 6\n7 8 9", "1 2 3 4 5", "0 1.0 2 3\n0 5 9 5"])
def test_data_that_counts_up_is_kept(text):
    assert parse_table(text.encode()).size == len(text.split())


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("X,Y,Value", "{x},{y},{v}"),
        ("# row col weight", "{y} {x} {v}"),
        ("Intensity;x (µm);y (µm)", "{v};{x}e-1;{y}e-1"),
        ("x,y,light\npx,px,counts", "{x},{y},{v}"),
        (",x,y,z", "{n},{x},{y},{v}"),
        ("X,Y,Value,Note", "{x},{y},{v},seen well"),
        ("My PSF\nlabel;x;y;value", "p{n};{x};{y};{v},0"),
        ("x y band v", "{x} {y} r {v}"),
        ("x\ty\tv\tnote", "{x}\t{y}\t{v}"),
    ],
)
def test_a_list_of_pixels_gives_the_grid_that_it_describes(header, row):
    psf = np.arange(12).reshape(3, 4)
    rows = [row.format(n=v, x=x, y=y, v=v) for (y, x), v in np.ndenumerate(psf)]
    np.testing.assert_array_equal(parse_table("\n".join([header, *rows]).encode()), psf)


def test_a_sparse_list_keeps_its_centre_at_zero():
    assert parse_table(b"x y v\n-1 0 1\n0 0 5\n3 0 2").tolist() == [[0, 0, 1, 5, 0, 0, 2]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\n".join(f"{n % 3},{n // 3},7" for n in range(9)), "name its columns.*X,Y,value"),
        ("x,y,v\n0,0,1\n0,0,2", "twice"),
        ("x,y,v,note\n0,0,1,a\n0,1,l2,b", "line 3, column 3"),
        ("x,y,mean,sd\n0,0,5,1\n0,1,9,1", "one column of values"),
        ("x,y,v\n0,0,1\n1,1,1\n900000,900000,1", "coordinates span"),
        ("142\t521\t142\n386\t1.418\t386", "decimals or thousands"),
    ],
)
def test_a_doubtful_list_or_separator_is_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_table(text.encode())


def test_a_row_of_totals_is_not_taken_for_a_pixel():
    rows = "".join(f"bead,{x},{y},1\n" for x in range(3) for y in range(3))
    with pytest.raises(ValueError, match="totals"):
        parse_table(f"Label,X,Y,Value\n{rows}Total,9,9,9\n".encode())
    cross = parse_table(b"x,y,value\n-1,0,1\n1,0,1\n0,-1,1\n0,1,1\n0,0,4\n")
    assert cross.tolist() == [[0, 1, 0], [1, 4, 1], [0, 1, 0]]
