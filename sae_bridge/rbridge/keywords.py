"""The keywords of the checks in R."""

from sae_bridge.options.option import Number, Option, microdata

_TIMEOUT = Option(Number(0, strict=True), 600.0, "Stop R after this many seconds.", words={"none": None})

OPTIONS = {
    "cross_check": {"result": microdata(doc="The whole result of any analysis."), "timeout": _TIMEOUT},
    "validate": {"timeout": _TIMEOUT.but(default=1800)},
}
