"""What a published dataset says about itself."""

from evmill.config.fields import Text
from evmill.config.schema import Section


class About(Section):
    name: Text | None = None
    description: Text | None = None
    creator: Text | None = None
    license: Text | None = None
    url: Text | None = None
