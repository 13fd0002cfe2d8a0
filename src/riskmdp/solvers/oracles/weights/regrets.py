"""Each channel's utility as the least that it can be, plus a sum of terms that are never negative.

Let b be the channel's own optimal values, and Q those of its choices. A choice's *regret* is
(exp(kQ) − exp(kb)) / k, or Q − b at k = 0. Any policy's utility exceeds the least by the expected sum of
running weight × regret. Nothing cancels in that sum, whatever the sign and size of k, it can be kept
in logarithms, and rounding any of it down leaves a lower bound.
"""

from dataclasses import dataclass
from itertools import repeat

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import Channel
from riskmdp.criteria.program import Program
from riskmdp.dp.backup import Backup
from riskmdp.kernels.backup import over
from riskmdp.numerics.tolerances import BOUNDLESS
from riskmdp.reductions.truncation import Truncation
from riskmdp.solvers.bracket import Bracket


@dataclass(frozen=True, eq=False)
class Regrets:
    """Each list is by channel of the program."""

    program: Program
    truncation: Truncation
    backups: list[Backup]
    values: list[list[Floats]]  # b, by stage and state
    choices: list[list[Offsets]]  # those that attain b

    @classmethod
    def of(cls, program: Program, truncation: Truncation, bracket: Bracket) -> "Regrets":
        regrets = cls(program, truncation, [Backup(program.process, each) for each in program.channels], [], [])
        for backup, last in zip(regrets.backups, truncation.least, strict=True):
            values, choices = [last], []
            for least, best in backup.backward(truncation.stage, last):
                bracket.carry_on()
                values.append(least)
                choices.append(best)
            regrets.values.append(values[::-1])
            regrets.choices.append(choices[::-1])
        return regrets

    def least(self) -> list[float]:
        """What no policy can beat, from each channel's own start."""
        pairs = zip(self.program.channels, self.values, strict=True)
        return [over(values[0], channel.start, channel.aversion) for channel, values in pairs]

    def of_choices(self, stage: int) -> Floats:
        """(the stage's choices, channels): the logarithms of the regrets."""
        counts = np.diff(self.program.process.choices(stage))
        q_values = [each.action_values(stage, b[stage + 1]) for each, b in zip(self.backups, self.values, strict=True)]
        channels = zip(self.program.channels, q_values, self.values, strict=True)
        return np.column_stack([_log_regret(each, stage, q, np.repeat(b[stage], counts)) for each, q, b in channels])

    def of_tails(self) -> Floats:
        """(tails, states, channels): the same, for following each tail from the truncation."""
        stage, channels, least = self.truncation.stage, self.program.channels, self.truncation.least
        logs = [[*map(_log_regret, channels, repeat(stage), tail.values, least)] for tail in self.truncation.tails]
        return np.array(logs).transpose(0, 2, 1)


def _log_regret(channel: Channel, stage: int, value: Floats, least: Floats) -> Floats:
    """In the money of stage 0."""
    aversion = channel.aversion_at(stage)
    with np.errstate(all="ignore"):
        excess, money = np.fmax(value - least, 0), np.log(channel.discount**stage)
        if aversion:
            larger = aversion * (value if aversion > 0 else least)
            logs = larger + np.log(-np.expm1(-abs(aversion) * excess) / abs(aversion))
        else:
            logs = np.log(excess)
        return np.asarray(np.fmax(money + logs, -np.inf).clip(max=BOUNDLESS))
