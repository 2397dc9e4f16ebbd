"""A kind of source that jaxq does not have: a video player with adaptive streaming.

It fills its buffer at a high rate, plays at a lower one, and then either seeks, which fills the buffer again, or stops
for a while. With gamma and exponential lengths it is also a Markov chain, which gives an exact answer to check against.
"""

import jaxq as jq


class Player(jq.SemiMarkov):
    fill_rate: float
    seek_chance: float
    playing: jq.Distribution

    def phases(self):
        filling, idle = jq.Gamma(shape=2, scale=0.5), jq.Exponential(mean=10)
        return [(self.fill_rate, filling), (1, self.playing), (0, idle)]

    def transitions(self):
        return [[0, 1, 0], [self.seek_chance, 0, 1 - self.seek_chance], [1, 0, 0]]


# Filling takes two states. The player seeks after a quarter of its plays.
AS_A_CHAIN = jq.MarkovFluid([[-2, 2, 0, 0], [0, -2, 2, 0], [0.05, 0, -0.2, 0.15], [0.1, 0, 0, -0.1]], [4, 4, 1, 0])

if __name__ == "__main__":
    players = Player(fill_rate=4, seek_chance=0.25, playing=jq.Exponential(mean=5), count=3)
    others = jq.OnOff(jq.Exponential(mean=1), jq.Exponential(mean=2.5), rate=1, count=10)
    link = jq.FluidQueue(players + others, capacity=10, buffer=20)
    print("Estimated loss:", jq.estimate(link, jq.Loss(), method="sampling"))
    print("Exact loss:    ", jq.exact(jq.FluidQueue([AS_A_CHAIN] * 3 + [others], 10, 20), jq.Loss()))
    print(jq.dimension(link, jq.Loss(), 1e-9))
