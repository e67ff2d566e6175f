"""Files: other programs' sweeps and maps in, images out."""

from ._analyze import Analysis, analyze_file
from ._export import check_export, export_image
from ._maps import load_map

__all__ = ["Analysis", "analyze_file", "check_export", "export_image", "load_map"]
