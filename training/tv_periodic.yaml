# Five iterations for the paper's setting: periodic blur by an exact PSF, here camera shake with
# 1% noise. `python -m benchmarks learning` trains this and measures its gain.
#   pnpd train --config training/tv_periodic.yaml -o tv_periodic.safetensors
seed_everything: 0
model:
  method: PNPD
  iterations: 5
  inner_iterations: 3
  boundary: periodic
  learning_rate: 0.16
data:
  families: [shake]
  psf_size: [11, 31]
  psf_error: 0.0
  noise: 0.01
  patch_size: 160
  batch_size: 4
  samples: 240
trainer:
  max_epochs: 24
