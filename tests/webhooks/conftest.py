from tests.packs.conftest import _outside_any_project, empty, shop

__all__ = ["_outside_any_project", "empty", "shop"]
