"""Train a small LeRobot DiffusionPolicy on PushT's states, and score a policy in LeRobot's own loop.

`train [DEMONSTRATIONS]` writes policy/ and frames.npz. `play FOLDER` prints that policy's reward.
"""

import sys

import numpy as np
import torch
from lerobot.configs.types import FeatureType, PolicyFeature
from lerobot.policies.diffusion.modeling_diffusion import DiffusionConfig, DiffusionPolicy
from lerobot.policies.factory import make_pre_post_processors
from pusht import EPISODE_STEPS, make_world, read_demonstrations
from timm.optim import Muon

STATE, CORNERS = "observation.state", "observation.environment_state"


def observe(states):
    """Return what the policy sees of `states` [N, 5]: where the pusher is, and four corners of the T."""
    corners = np.array([-60, 60, -15 + 120j, 15 + 120j]) * np.exp(1j * states[:, 4:]) + states[:, 2:4] @ [[1], [1j]]
    return {STATE: torch.tensor(states[:, :2]).float(), CORNERS: torch.tensor(corners.view(float)).float()}


def train(path="pusht.zip", steps=8000):
    state, action, episode = read_demonstrations(path)
    frames = {**observe(state.astype(float)), "action": torch.tensor(action).float()}
    np.savez("frames.npz", **frames, episode_index=episode)

    torch.manual_seed(0)
    config = DiffusionConfig(
        input_features={STATE: PolicyFeature(FeatureType.STATE, (2,)), CORNERS: PolicyFeature(FeatureType.ENV, (8,))},
        output_features={"action": PolicyFeature(FeatureType.ACTION, (2,))},
        horizon=8,
        n_action_steps=7,
        down_dims=(32, 64),
        kernel_size=3,
        diffusion_step_embed_dim=32,
        noise_scheduler_type="DDIM",
        num_inference_steps=10,
        device="cpu",
    )
    config.normalization_mapping["ENV"] = config.normalization_mapping["STATE"]
    statistics = {name: {"min": rows.amin(0), "max": rows.amax(0)} for name, rows in frames.items()}
    policy, (preprocess, postprocess) = (
        DiffusionPolicy(config),
        make_pre_post_processors(config, dataset_stats=statistics),
    )
    first, last = np.searchsorted(episode, episode), np.searchsorted(episode, episode, side="right") - 1
    optimizer = Muon(policy.parameters(), 5e-3)
    for step in range(int(steps)):
        optimizer.param_groups[0]["lr"] = 5e-3 * min((step + 1) / 100, 1 - step / int(steps))
        rows = torch.randint(len(episode), (64, 1)).numpy()
        window = (rows + config.action_delta_indices).clip(first[rows], last[rows])
        batch = {name: values[window if name == "action" else window[:, :2]] for name, values in frames.items()}
        loss, _ = policy(preprocess(batch) | {"action_is_pad": None})
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step % 1000 == 0:
            print(f"step {step}: loss {loss.item():.4f}", flush=True)
    for part in (policy, preprocess, postprocess):
        part.save_pretrained("policy")


def play(folder, episodes=500, seed=0):
    policy = DiffusionPolicy.from_pretrained(folder)
    preprocess, postprocess = make_pre_post_processors(policy.config, folder)
    torch.manual_seed(int(seed))
    worlds = [make_world() for _ in range(int(episodes))]
    states = np.stack([world.reset(seed=int(seed) + index)[0] for index, world in enumerate(worlds)])
    best = np.zeros(len(worlds))
    for _ in range(EPISODE_STEPS):
        actions = postprocess(policy.select_action(preprocess(observe(states)))).numpy()
        for index in np.flatnonzero(best < 1):
            states[index], reward, *_ = worlds[index].step(actions[index])
            best[index] = max(best[index], reward)
    calls = policy.diffusion.num_inference_steps
    print(f"{calls} calls: reward {best.mean():.3f} ± {best.std() / len(best) ** 0.5:.3f}")


if __name__ == "__main__":
    {"train": train, "play": play}[sys.argv[1]](*sys.argv[2:])
