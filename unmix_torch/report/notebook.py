"""What Jupyter shows of a capture and of a result."""

import base64
import html
import io
from functools import partial

from matplotlib.figure import Figure

from unmix_torch.capture import Capture
from unmix_torch.report import plots
from unmix_torch.report.summaries import describe_capture, describe_instrument, describe_result
from unmix_torch.result import Result


def capture_html(capture: Capture) -> str:
    instrument = describe_instrument(capture.instrument.summary(), capture.estimated)
    return _card([f"Capture: {describe_capture(capture)}", instrument, *capture.notes], plots.inspection(capture))


def result_html(result: Result) -> str:
    result = result.cpu()
    lines = [describe_result(result), describe_instrument(result.instrument, result.estimated)]
    return _card([*lines, *(f"warning: {message}" for message in result.warnings)], plots.overview(result))


def shown_in_notebooks(figure: Figure) -> Figure:
    """Until pyplot has made a figure, a notebook would show this one as a line of text."""
    vars(figure)["_repr_png_"] = partial(_png, figure)
    return figure


def _card(lines: list[str], figure: Figure) -> str:
    text, picture = html.escape("\n".join(lines)), base64.b64encode(_png(figure)).decode()
    return (
        f'<pre style="white-space: pre-wrap">{text}</pre>'
        f'<img alt="{html.escape(lines[0])}" style="max-width: 100%" src="data:image/png;base64,{picture}"/>'
    )


def _png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png")
    return stream.getvalue()
