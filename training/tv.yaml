# A schedule for TV on real pictures. These are the defaults of `pnpd train`, to copy and change.
#   pnpd train --config training/tv.yaml -o tv.safetensors
seed_everything: 0
model:
  method: PNPD
  iterations: 10
  inner_iterations: 3
  boundary: open
  learning_rate: 0.05
data:
  folder: null  # your sharp pictures; without them, synthetic ones and those of scikit-image
  psf: null  # the file of your PSF; without it, random ones
  families: [gaussian, disk, motion, shake]
  psf_size: [7, 27]
  psf_error: 0.1
  noise: [0.005, 0.02]
  patch_size: 128
  batch_size: 8
  samples: 400
trainer:
  max_epochs: 8
