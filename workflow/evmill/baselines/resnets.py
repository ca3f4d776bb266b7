"""Makes the ResNets that RENet's two encoders are built from."""

from collections.abc import Callable

from torch import nn
from torchvision.models.resnet import BasicBlock
from torchvision.ops import Conv2dNormActivation

from evmill.errors import EvmillError


def load_resnet(name: str | None, untrained: Callable[[], nn.Module]) -> nn.Module:
    """Gives timm's ResNet of that name with its ImageNet weights, which it fetches, or else an untrained one."""
    if name is None:
        return untrained()

    import timm

    try:
        network = timm.create_model(name, pretrained=True)
    except (OSError, RuntimeError, ValueError) as error:
        raise EvmillError(f"`baselines.backbones` names {name}, which timm cannot load: {error}") from None
    if not isinstance(network, timm.models.ResNet):
        raise EvmillError(f"`baselines.backbones` names {name}, which is no ResNet.")
    return network


def stages_of(resnet: nn.Module) -> list[nn.Module]:
    """Gives the four stages of a ResNet of torchvision's or timm's."""
    return [resnet.layer1, resnet.layer2, resnet.layer3, resnet.layer4]


def stage_widths(resnet: nn.Module) -> list[int]:
    """Gives the number of channels that each stage of a ResNet puts out."""
    widths = []
    for stage in stages_of(resnet):
        norms = [module for module in stage.modules() if isinstance(module, nn.BatchNorm2d)]
        widths.append(norms[-1].num_features)
    return widths


def narrow_stages(widths: list[int], blocks: int) -> list[nn.Module]:
    """Makes a ResNet's stages of these widths, with so many blocks each. All but the first halve the resolution."""
    stages = []
    inputs = widths[0]
    for number, width in enumerate(widths):
        stride = 2 if number else 1
        shortcut = Conv2dNormActivation(inputs, width, 1, stride, activation_layer=None)
        first = BasicBlock(inputs, width, stride, shortcut)
        others = [BasicBlock(width, width) for _ in range(blocks - 1)]
        stages.append(nn.Sequential(first, *others))
        inputs = width
    return stages
