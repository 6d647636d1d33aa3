"""What earlier releases stored, in today's form.

These files describe those formats as they were, so their numbers and names never follow a change elsewhere.
"""

from lightning_njode.core.migrations.models import config_of, migrate_checkpoint, without_dropped_arguments
from lightning_njode.core.migrations.streams import past_of, streams_of

__all__ = ["config_of", "migrate_checkpoint", "past_of", "streams_of", "without_dropped_arguments"]
