import pytest

import riskmdp as rm

gymnasium = pytest.importorskip("gymnasium")
FrozenLakeEnv = pytest.importorskip("gymnasium.envs.toy_text").FrozenLakeEnv


class Doubled(gymnasium.Wrapper):
    def step(self, action):
        state, reward, *rest = self.env.step(action)
        return state, 2 * reward, *rest


class Moved(gymnasium.Wrapper):
    def reset(self, **options):
        return 5, self.env.reset(**options)[1]


class Costly(FrozenLakeEnv):
    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, reward - 1, *rest


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: gymnasium.wrappers.TimeLimit(Doubled(FrozenLakeEnv()), 9), "Doubled does in its step"),
        (lambda: Moved(FrozenLakeEnv()), "Moved does in its reset"),
        (lambda: gymnasium.wrappers.Autoreset(FrozenLakeEnv()), "Autoreset"),
        (lambda: gymnasium.wrappers.NormalizeReward(FrozenLakeEnv()), "NormalizeReward"),
        (Costly, "Costly does in its step"),
    ],
)
def test_what_changes_a_step_behind_the_table_is_refused(make, name):
    with pytest.raises(rm.UnsupportedError, match=name):
        rm.Model.from_gym(make())


def test_what_only_watches_is_passed_over():
    class Named(gymnasium.Wrapper):
        name = "lake"

    watched = Named(gymnasium.wrappers.RecordEpisodeStatistics(gymnasium.make("FrozenLake-v1")))
    assert rm.Model.from_gym(watched).to_frame().equals(rm.Model.from_gym(FrozenLakeEnv()).to_frame())
