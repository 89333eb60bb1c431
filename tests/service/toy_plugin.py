"""For JODEST_PLUGINS. Importing `toy` alone registers nothing, so other tests see only the usual kinds."""

from jodest import register_model
from tests.service.toy import ToySpec

register_model(ToySpec)
