"""write a configuration that suits your files"""

from pathlib import Path
from typing import Any

from bayescal_ns.cli.shared import MANY, AddArgument, import_pyuvdata_uncompiled


def arguments(add: AddArgument) -> None:
    add("data", type=Path, nargs="+", metavar="DATA", help="the raw visibilities")
    add("--model", type=Path, **MANY, metavar="FILE", help="model visibilities")
    add("--known", type=Path, **MANY, metavar="FILE", help="catalogues and maps of the known sky")
    add("--flags", type=Path, **MANY, metavar="FILE", help="UVFlag files of these data")
    add("--metafits", type=Path, **MANY, metavar="FILE", help="the MWA's, for these data")
    band = "calibrate only these channels"
    add("--frequency-mhz", type=float, nargs=2, metavar=("LOW", "HIGH"), help=band)
    add("--output", type=Path, default=Path("run.toml"), metavar="FILE", help="default: run.toml")
    add("--overwrite", action="store_true", help="replace that file if it exists")
    add("--diameter-m", type=float, metavar="METRES", help="use an Airy beam of this dish")
    add("--beam", type=Path, metavar="FILE", help="use the primary beam in this file")
    trusted = "which to trust, if a file's antenna positions and uvw disagree"
    add("--geometry", choices=("positions", "uvw"), help=trusted)


def action(**options: Any) -> None:
    import_pyuvdata_uncompiled()
    from bayescal_ns.pipeline.init import init

    print(init(**options))
