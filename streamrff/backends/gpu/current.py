"""Which GPUs PyTorch sees. Asking makes no CUDA context, and does not import Triton."""

import torch


def current_gpu() -> str:
    return f"cuda:{torch.cuda.current_device()}" if torch.cuda.is_initialized() else "cuda"


def why_unusable(name: str) -> str | None:
    """The cause and its cure."""
    if not torch.backends.cuda.is_built():
        return f"PyTorch {torch.__version__} was built without CUDA. Install its CUDA build"
    if not torch.cuda.is_available():
        return "PyTorch finds no GPU. Check nvidia-smi, the driver and CUDA_VISIBLE_DEVICES"
    if (torch.device(name).index or 0) >= (count := torch.cuda.device_count()):
        return f"the GPUs here are numbered from 0 to {count - 1}. Name one of them"
    return None
