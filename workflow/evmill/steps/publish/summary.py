"""Sums up each view, so that the report and the dataset card never open its large files."""

from evmill.artifacts.publishing import ViewSummary
from evmill.engine.steps import step
from evmill.outputs.report.previews import draw_previews
from evmill.outputs.report.summary import summarise
from evmill.steps.publish.published import PublishedParts
from evmill.steps.scopes import View


@step(View, version=5)
def summary(contents: PublishedParts, out: ViewSummary) -> None:
    """Writes a view's statistics and its preview pictures."""
    sequence = contents.open()
    previews, files = draw_previews(sequence)
    out.info.write(summarise(sequence) | {"previews": previews})
    for name, data in files.items():
        (out.folder / name).write_bytes(data)
