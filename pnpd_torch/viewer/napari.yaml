name: pnpd-torch
display_name: PNPD
contributions:
  commands:
    - id: pnpd-torch.widget
      title: Deblur a picture
      python_name: pnpd_torch.viewer.widget:DeblurWidget
    - id: pnpd-torch.reader
      title: Open a picture with its metadata
      python_name: pnpd_torch.viewer.plugin:reader_for
    - id: pnpd-torch.cat
      title: Open a photograph with motion blur
      python_name: pnpd_torch.viewer.plugin:blurred_cat
  widgets:
    - command: pnpd-torch.widget
      display_name: Deblur
  sample_data:
    - command: pnpd-torch.cat
      key: cat
      display_name: Cat with motion blur
  readers:
    - command: pnpd-torch.reader
      accepts_directories: true
      filename_patterns: [
        "*.png", "*.jpg", "*.jpeg", "*.jpe", "*.jfif", "*.webp", "*.avif", "*.bmp", "*.heic",
        "*.heif", "*.hif", "*.dng", "*.3fr", "*.arw", "*.cr2", "*.cr3", "*.crw", "*.dcr", "*.erf",
        "*.iiq", "*.kdc", "*.mef", "*.mos", "*.mrw", "*.nef", "*.nrw", "*.orf", "*.pef", "*.raf",
        "*.rw2", "*.rwl", "*.sr2", "*.srf", "*.srw", "*.tif", "*.tiff", "*.btf", "*.tf2", "*.tf8",
        "*.npy", "*.fits", "*.fit", "*.fts", "*.fits.gz", "*.fit.gz", "*.fts.gz", "*.fits.fz",
        "*.fit.fz", "*.fts.fz", "*.zarr", "*.nd2", "*.lif", "*.czi", "*.mrc", "*.mrcs", "*.map",
        "*.mrc.gz", "*.map.gz", "*.dv", "*.r3d"
      ]
