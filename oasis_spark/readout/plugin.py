"""What a kind of design adds to a readout. The core calls these methods in the order in which they stand here."""

import datetime as dt

from oasis_spark.errors import InputError
from oasis_spark.notices import Notice
from oasis_spark.readout.accounts import Owned
from oasis_spark.readout.analysis import Analysis
from oasis_spark.readout.budget import Budget
from oasis_spark.readout.days import InPeriod, RowCounter
from oasis_spark.readout.experiment import Experiment, Published
from oasis_spark.readout.inputs import Inputs, Sources
from oasis_spark.readout.members import Attachments, DayPass, MemberShards
from oasis_spark.readout.population import Population, Recorded
from oasis_spark.readout.results import Diagnostics
from oasis_spark.readout.segments import Doubt
from oasis_spark.readout.traits import Traits
from oasis_spark.runtime.memory import Cache
from oasis_spark.stats.checks import Subject
from oasis_spark.stats.segments import SegmentSummary


class Plugin:
    """Adds nothing, which leaves an ordinary A/B test. A kind of design overrides the steps that it needs.

    One object serves one readout, or one step of its traffic, so a method may keep what it has found for the later
    ones.
    """

    diagnostics: type[Diagnostics] = Diagnostics  # the model of diagnostics.json, with the records of the kind's checks
    takes_feedback = False

    def __init__(self, published: Published, sources: Sources) -> None:
        if sources.feedback is not None and not self.takes_feedback:
            raise InputError("--feedback is given, but this kind of design has no use for it. Leave it out.")

    def recorded(self, experiment: Experiment) -> Recorded:
        """Say what the first run's members/ holds of each member."""
        return Recorded()

    def budget(self, budget: Budget, experiment: Experiment) -> Budget:
        """Allow for the kind's own sums. This is asked again whenever more is known."""
        return budget

    def use_traits(self, traits: Traits | None, population: Population, experiment: Experiment) -> None:
        """Take any columns that it needs from the traits."""

    def open_pairs(self, counter: RowCounter, responses: InPeriod | None) -> Owned | None:
        """Open the table of pairs, and return it for the ledger."""
        return None

    def sum_pairs(self, experiment: Experiment, cuts: list[dt.date], cache: Cache) -> None:
        """Read that table, in a form that also gives its totals through each of the earlier days `cuts`."""

    def attachments(self, inputs: Inputs, cache: Cache) -> Attachments:
        """Return the columns and the tables to send to the members' shards."""
        return Attachments()

    def learn(self, inputs: Inputs, members: MemberShards) -> None:
        """Settle whatever must be known of the whole experiment before any day is read out."""

    def day_pass(self, days: list[Inputs], members: MemberShards) -> DayPass:
        """Return its part in reading out these days. The latest day comes first, and by itself."""
        return DayPass()

    def segment_doubts(self, summaries: list[SegmentSummary], inputs: Inputs) -> list[Doubt]:
        """Find levels of the segments that must get no total effect, beside those that the core finds."""
        return []

    def subject(self, subject: Subject, analysis: Analysis) -> Subject:
        """Add what the kind's own checks need."""
        return subject

    def warnings(self, analysis: Analysis) -> list[Notice]:
        """Return what it found amiss in its own table."""
        return []

    def counts(self) -> dict[str, int]:
        """Return the counts of its own table, for diagnostics.json."""
        return {}
