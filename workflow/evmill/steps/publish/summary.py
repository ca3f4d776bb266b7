"""A view's figures and previews, so that the report and the card never open its bulk."""

from evmill.artifacts.publishing import ViewSummary
from evmill.engine.steps import step
from evmill.outputs.report.previews import draw_previews
from evmill.outputs.report.summary import summarise
from evmill.steps.publish.published import PublishedParts
from evmill.steps.scopes import View


@step(View, version=4)
def summary(contents: PublishedParts, out: ViewSummary) -> None:
    sequence = contents.open()
    previews, files = draw_previews(sequence)
    out.info.write(summarise(sequence) | {"previews": previews})
    for name, data in files.items():
        (out.folder / name).write_bytes(data)
