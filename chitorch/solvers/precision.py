"""The rounding error of matrix products, which depends on torch's global settings."""

import torch

_TF32_EPS = 2.0**-11


def reduced_precision(device: torch.device) -> bool:
    """Return whether float32 products on this device may round their inputs to TF32 or bfloat16."""
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    try:
        return backend.matmul.fp32_precision in ("tf32", "bf16")
    except AttributeError:  # before torch 2.9
        return torch.get_float32_matmul_precision() != "highest"


def product_eps(device: torch.device, dtype: torch.dtype) -> float:
    """Return the relative error to expect of a matrix product.

    With TF32 it is less than that format's epsilon, because the inputs are rounded independently
    and their errors partly average out.
    """
    if dtype == torch.float32 and reduced_precision(device):
        return _TF32_EPS / 4
    return torch.finfo(dtype).eps
