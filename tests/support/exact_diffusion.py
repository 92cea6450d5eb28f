"""A diffusion model that is known in closed form, and its owner's DDIM. Nothing here imports rfdistill."""

import torch
from torch import nn

SIZE, SPREAD = 24, 0.2
CENTRES = torch.randn(4, SIZE, generator=torch.Generator().manual_seed(0)) * 0.5 + 0.3
PULL = torch.randn(3, SIZE, generator=torch.Generator().manual_seed(1)) * 0.4


def draw_betas(seed):
    """Return the betas of a random schedule of 20 to 4,000 steps, whose last α² is between 0.1 and 0.00005."""
    generator = torch.Generator().manual_seed(seed)
    length, end, bend = torch.rand(3, generator=generator, dtype=torch.float64)
    steps = int(20 * 200**length)
    knots = 0.3 + torch.rand(1, 1, 5, generator=generator, dtype=torch.float64)
    rates = nn.functional.interpolate(knots, steps, mode="linear", align_corners=True).flatten()
    rates = rates * torch.linspace(0.01, 1, steps) ** (0.7 + bend)
    return -torch.expm1(-rates / rates.sum() * (2.3 + 7.6 * end))


def draw_data(count, with_state=False):
    """Return samples of a mixture of four Gaussians, and the states that moved them, which are 0 unless asked for."""
    generator = torch.Generator().manual_seed(2)
    state = (2 * torch.rand(count, 3, generator=generator) - 1) * with_state
    centres = CENTRES[torch.randint(len(CENTRES), (count,), generator=generator)] + state @ PULL
    return centres + SPREAD * torch.randn(count, SIZE, generator=generator), state


class ExactDenoiser(nn.Module):
    """The best denoiser of `draw_data` under these betas. It counts its `passes`, and may store its betas."""

    passes = 0

    def __init__(self, betas, prediction="noise", stores_betas=False):
        super().__init__()
        betas = torch.as_tensor(betas, dtype=torch.float64)
        self.centres, self.prediction = nn.Parameter(CENTRES.clone()), prediction
        self.log_power = (1 - betas).log().cumsum(0)
        if stores_betas:
            self.register_buffer("betas", betas)

    def forward(self, x, t):
        return self.denoise(x, t, 0)

    def denoise(self, x, t, offset):
        ExactDenoiser.passes += len(x)
        t = t.double().clamp(0, len(self.log_power) - 1)
        below = t.long().clamp(max=len(self.log_power) - 2)
        power = self.log_power[below].lerp(self.log_power[below + 1], t - below).exp()[:, None]
        alpha, sigma, variance = power.sqrt(), (1 - power).sqrt(), power * SPREAD**2 + 1 - power
        centres = self.centres + offset
        weights = (-(x[:, None] - alpha[..., None] * centres).square().sum(2) / (2 * variance)).softmax(1)
        centre = (weights[..., None] * centres).sum(1)
        data = centre + alpha * SPREAD**2 / variance * (x - alpha * centre)
        noise = (x - alpha * data) / sigma
        return {"data": data, "noise": noise, "v": alpha * noise - sigma * data}[self.prediction].to(x.dtype)


class ExactPolicy(ExactDenoiser):
    """The same, for samples that a state has moved."""

    def forward(self, x, t, state):
        return self.denoise(x, t, (state @ PULL)[:, None])


@torch.no_grad()
def sample_ddim(module, noise, timesteps, clip=None):
    """Return DDIM's samples (Song et al., arXiv 2010.02502, Eq. 12) over falling `timesteps`, in float64."""
    x, powers = noise.double(), [*module.log_power[timesteps].exp().tolist(), 1.0]
    for timestep, power, following in zip(timesteps, powers, powers[1:], strict=False):
        output, alpha, sigma = module(x, torch.full((len(x),), timestep)), power**0.5, (1 - power) ** 0.5
        data = {"data": output, "noise": (x - sigma * output) / alpha, "v": alpha * x - sigma * output}
        data = data[module.prediction] if clip is None else data[module.prediction].clamp(-clip, clip)
        x = following**0.5 * data + (1 - following) ** 0.5 * (x - alpha * data) / sigma
    return x.float()
