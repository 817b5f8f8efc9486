"""A failing story, less everything that it fails without."""

from dataclasses import replace

from tests.simulation.schedule import play


def shrink(story):
    check = _check(story)

    def keep(story, **change):
        simpler = replace(story, **change)
        return simpler if simpler != story and _check(simpler) == check else story

    while True:
        before = story
        for name in ("steps", "requests"):
            for n in reversed(range(len(getattr(story, name)))):
                parts = getattr(story, name)
                story = keep(story, **{name: parts[:n] + parts[n + 1 :]})
        story = keep(story, switches="default")
        story = keep(story, read_sampling=1)
        story = keep(story, opening=replace(story.opening, queue=False))
        if story == before:
            return story


def _check(story):
    problem = play(story)
    return problem and problem.partition(":")[0]
