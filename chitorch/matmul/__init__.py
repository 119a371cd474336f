"""Exact algorithms for matrix multiplication, found from random numbers."""

from chitorch.matmul.algorithm import Algorithm
from chitorch.matmul.find import NotFoundError, search
from chitorch.matmul.tensors import tensor

__all__ = ["Algorithm", "NotFoundError", "search", "tensor"]
