"""A failing story, less everything that it fails without."""

from dataclasses import replace

from tests.simulation.schedule import play


def shrink(story):
    check = _check(story)
    while shorter := next((each for each in _shorter(story) if _check(each) == check), None):
        story = shorter
    return story


def _check(story):
    problem = play(story)
    return problem and problem.partition(":")[0]


def _shorter(story):
    for name in ("steps", "requests"):
        parts = getattr(story, name)
        for size in sorted({len(parts) // 2, len(parts) // 4, 1} - {0}, reverse=True):
            for start in reversed(range(0, len(parts), size)):
                yield replace(story, **{name: parts[:start] + parts[start + size :]})
    for name, plain in (("switches", "default"), ("read_sampling", 1)):
        if getattr(story, name) != plain:
            yield replace(story, **{name: plain})
    if story.opening.queue:
        yield replace(story, opening=replace(story.opening, queue=False))
