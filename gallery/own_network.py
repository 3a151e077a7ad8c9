"""Your own network

`Learned` takes any image-to-image module, and lets it choose among each pixel's candidate depths. This one has two
layers and is trained for seconds on random shapes. It is then tried on a scene of another kind.
"""

import lightning
from torch import nn
from torch.utils.data import DataLoader

import unmix_torch as ut
from unmix_torch.learning import Gathered, SimulatedCaptures, TrainingModule, collate

lightning.seed_everything(0, verbose=False)
network = nn.Sequential(
    nn.Conv2d(ut.Learned.IN_CHANNELS, 16, 3, padding=1),
    nn.ReLU(),
    nn.Conv2d(16, ut.Learned.OUT_CHANNELS, 3, padding=1),
)
method = ut.Learned(network=network)

tiles = SimulatedCaptures("procedural", size=48, length=16, levels="2:50", protocol="histogram")
loader = DataLoader(Gathered(tiles, method), batch_size=2, shuffle=True, collate_fn=collate)  # soft runs only once
trainer = lightning.Trainer(max_epochs=10, devices=1, logger=False, enable_checkpointing=False)
trainer.fit(TrainingModule(method, learning_rate=0.01), loader)

capture = ut.simulate(level="2:50", protocol="histogram", crop=[180, 308, 280, 408], calibration="estimated")
errors = {}
for name, each in {"soft": ut.Soft(), "own": method}.items():
    result = ut.reconstruct(capture, each)
    errors[name] = ut.score(result, capture)["depth_mae"]
    print(f"{name}: mean absolute depth error {1000 * errors[name]:.1f} mm")
result.save("outputs/gallery/own_network")
