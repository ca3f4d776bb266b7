"""Chooses the device on which torch runs a network."""

from evmill.errors import EvmillError


def torch_device(device: str) -> str:
    """Gives the device for a `device` setting. Of several GPUs, one network takes the first."""
    import torch

    if device == "cpu":
        return device
    if device == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"

    backend = torch.backends.mps if device == "mps" else torch.cuda
    if not backend.is_available():
        raise EvmillError(f"params.yaml asks for the device {device}, but torch sees no GPU. Set `device: cpu`.")
    return device.partition(",")[0]
