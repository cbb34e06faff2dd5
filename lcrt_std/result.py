"""What `fit` returns: the findings, with the ways to show and keep them."""

from lcrt_std.findings import Findings
from lcrt_std.reporting.summary import summary_text


class Result(Findings):
    def __str__(self) -> str:
        return summary_text(self)

    __repr__ = __str__
