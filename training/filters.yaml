# A bank of filters in place of TV, trained with its schedule on your own pictures.
#   pnpd train --config training/filters.yaml --data.folder photos -o filters.safetensors
seed_everything: 0
model:
  method: PNPD
  iterations: 8
  inner_iterations: 1
  lam: 0.02
  boundary: open
  regularizer:
    class_path: pnpd_torch.FilterBank
    init_args:
      filters: 24
      size: 5
      coupled: true
  learning_rate: 0.05
  weights_learning_rate: 0.003
data:
  psf_size: [7, 27]
  noise: [0.005, 0.02]
  patch_size: 96
  batch_size: 4
  samples: 400
trainer:
  max_epochs: 10
