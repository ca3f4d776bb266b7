"""Where torch runs a network."""

from evmill.errors import EvmillError


def torch_device(device: str) -> str:
    """Gives the device for a `device` setting. Of several GPUs, one network takes the first."""
    import torch

    if device == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    is_there = {"cpu": True, "mps": torch.backends.mps.is_available()}.get(device, torch.cuda.is_available())
    if not is_there:
        raise EvmillError(f"params.yaml asks for the device {device}, but torch sees no GPU. Set `device: cpu`.")
    return device.partition(",")[0]
