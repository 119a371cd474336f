"""How much a matrix product can be trusted."""

import torch

_TF32_EPS = 2.0**-11


def reduced_precision(device: torch.device) -> bool:
    """Whether the user lets float32 products on this device round their inputs (TF32, bfloat16)."""
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    try:
        return backend.matmul.fp32_precision in ("tf32", "bf16")  # type: ignore[attr-defined]
    except AttributeError:  # before torch 2.9
        return torch.get_float32_matmul_precision() != "highest"


def product_eps(device: torch.device, dtype: torch.dtype) -> float:
    """The relative error of a product. Rounded inputs err independently, so part averages out."""
    if dtype == torch.float32 and reduced_precision(device):
        return _TF32_EPS / 4
    return torch.finfo(dtype).eps
