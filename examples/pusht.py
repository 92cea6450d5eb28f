"""Train a flow policy that pushes a T into place, and score it in the simulator.

`train [DEMONSTRATIONS]` writes pusht.pt and chunks.npz. `play EXPORT` compares that policy with what `improve` made.
PushT and its 206 demonstrations are from Diffusion Policy (Chi et al., arXiv 2303.04137). The simulator is gym-pusht.
"""

import sys
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

URL = "https://diffusion-policy.cs.columbia.edu/data/training/pusht.zip"
CHUNK = 8  # actions that one decision makes
EPISODES, EPISODE_STEPS = 500, 300
HALF_RANGE = np.array([256, 256, 256, 256, np.pi])  # of the pusher's x and y, and the block's x, y and angle
T_OUTLINE = np.array([-60, 60, 60 + 30j, 15 + 30j, 15 + 120j, -15 + 120j, -15 + 30j, -60 + 30j])


class Policy(nn.Module):
    def __init__(self, width=256):
        super().__init__()
        self.stem, self.head = nn.Linear(2 * CHUNK + 16 + 6, width), nn.Linear(width, 2 * CHUNK)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))
            for _ in range(3)
        )

    def forward(self, x, t, state):
        phases = torch.cat([t[:, None] * torch.logspace(0, 1.5, 8, device=t.device), torch.pi * state[:, 4:]], 1)
        h = self.stem(torch.cat([x.flatten(1), phases.sin(), phases.cos(), 4 * state[:, :4]], 1))
        for block in self.blocks:
            h = h + block(h)
        return self.head(h).view_as(x)


def read_demonstrations(path):
    """Return the state, the action and the episode of each frame, from a .npz of those or from the published zip."""
    if Path(path).suffix == ".npz":
        with np.load(path) as file:
            return file["state"], file["action"], file["episode"]
    import zarr

    if not Path(path).exists():
        torch.hub.download_url_to_file(URL, path)
    replay = zarr.open_group(zarr.storage.ZipStore(path), path="pusht/pusht_cchi_v7_replay.zarr", mode="r")
    lengths = np.diff(replay["meta/episode_ends"][:], prepend=0)
    return replay["data/state"][:], replay["data/action"][:], np.arange(len(lengths)).repeat(lengths)


def make_world():
    """Return the simulator. It measures the T's coverage only when that has moved, which halves its time."""
    from gym_pusht.envs import PushTEnv

    world = PushTEnv()
    measure = lru_cache(1)(lambda pose, measure=world._get_coverage: measure())
    world._get_coverage = lambda: measure((*world.block.position, world.block.angle))
    return world


def roll_out(sample, seed, episodes=EPISODES):
    """Play `episodes` side by side. Return each one's best reward, and its states from first to last."""
    worlds = [make_world() for _ in range(episodes)]
    paths = [[world.reset(seed=seed + index)[0]] for index, world in enumerate(worlds)]
    best, generator = np.zeros(episodes), torch.Generator().manual_seed(seed)
    for step in range(0, EPISODE_STEPS, CHUNK):
        states = np.stack([path[-1] for path in paths])
        noise = torch.randn(episodes, CHUNK, 2, generator=generator)
        moves = sample(noise, {"state": torch.tensor(states / HALF_RANGE - 1).float()}).numpy()
        for index, targets in enumerate((states[:, None, :2] + 64 * moves).clip(0, 512)):
            for target in targets[: EPISODE_STEPS - step]:
                if best[index] < 1:
                    state, reward, *_ = worlds[index].step(target)
                    best[index] = max(best[index], reward)
                    paths[index].append(state)
    return best, paths


def reward(sample, seed):
    """The function for eval.metric: how much of its goal the T covers at best, in each episode."""
    return roll_out(sample, seed)[0]


def play(export, episodes=EPISODES, picture="rollouts.png"):
    """Play new episodes with the trained policy and with an `export` of it. Print the rewards, and draw the first."""
    import matplotlib.pyplot as plt

    import rfdistill

    (teacher := Policy()).load_state_dict(torch.load("pusht.pt"))
    improved = rfdistill.load_model(export, network=Policy)

    @torch.no_grad()
    def take_steps(count, x, given):
        for step in range(count):
            x = x + teacher(x, torch.full((len(x),), step / count), **given) / count
        return x

    policies = {
        "original, 10 calls": partial(take_steps, 10),
        "original, 1 call": partial(take_steps, 1),
        f"improved, {improved.sampling.calls} call": partial(improved.sampling.run, improved.field),
    }
    figure, grid = plt.subplots(len(policies), 8, figsize=(12, 4.8), layout="constrained")
    for line, (name, sample) in zip(grid, policies.items(), strict=True):
        best, paths = roll_out(sample, 2**30, int(episodes))  # rfdistill's own seeds are lower
        print(f"{name}: reward {best.mean():.3f} ± {best.std() / len(best) ** 0.5:.3f}", flush=True)
        line[0].set_ylabel(name)
        for axes, path, score in zip(line, paths, best, strict=False):
            for (x, y, angle), colour in (((256, 256, np.pi / 4), "palegreen"), (path[-1][2:], "slategray")):
                outline = T_OUTLINE * np.exp(1j * angle) + complex(x, y)
                axes.fill(outline.real, outline.imag, colour, alpha=0.8)
            axes.plot(*np.array(path).T[:2], "royalblue", linewidth=0.6)
            axes.text(10, 45, f"{score:.2f}")
            axes.set(xlim=(0, 512), ylim=(512, 0), xticks=[], yticks=[], aspect=1)
    figure.savefig(picture, dpi=80)


def train(path="pusht.zip", steps=40_000):
    state, action, episode = read_demonstrations(path)
    last = np.searchsorted(episode, episode, side="right") - 1
    ahead = np.minimum(np.arange(len(state))[:, None] + np.arange(CHUNK), last[:, None])
    moves = torch.tensor((action[ahead] - state[:, None, :2]) / 64).float()  # from where the pusher is
    states = torch.tensor(state / HALF_RANGE - 1).float()
    np.savez("chunks.npz", moves=moves, state=states, episode=episode)

    torch.manual_seed(0)
    model = Policy()
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, total_steps=int(steps))
    for step in range(int(steps)):
        rows = torch.randint(len(moves), (128,))
        x1, x0, t = moves[rows], torch.randn(128, CHUNK, 2), torch.rand(128)
        loss = F.mse_loss(model(torch.lerp(x0, x1, t.view(-1, 1, 1)), t, states[rows]), x1 - x0)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        if step % 5000 == 0:
            print(f"step {step}: loss {loss.item():.3f}", flush=True)
    torch.save(model.state_dict(), "pusht.pt")


if __name__ == "__main__":
    {"train": train, "play": play}[sys.argv[1]](*sys.argv[2:])
