import ast
import json

from tollbook.stack import bundle

MANIFEST = {"plan": {"display_name": 'it\'s "quoted" \\ \n caf\u00e9 \U0001f600'}, "format": 1}


def modules(manifest=MANIFEST):
    return {module.name: module for module in bundle.bundle(manifest)}


def test_the_manifest_survives_as_a_python_literal():
    scope = {}
    exec(modules()["tollbook_manifest.py"].content, scope)
    assert json.loads(scope["JSON"]) == MANIFEST


def test_equal_manifests_give_equal_bundles():
    assert bundle.bundle(MANIFEST) == bundle.bundle(dict(reversed(MANIFEST.items())))


def test_only_source_is_uploaded_and_nothing_empty():
    for name, module in modules().items():
        assert name.endswith((".py", ".js"))
        assert module.content
        assert b"\r\n" not in module.content


def test_subpackages_are_uploaded():
    assert {"reporter/rating/__init__.py", "reporter/rating/statuses.py"} <= modules().keys()


def test_each_module_has_the_type_that_wrangler_gives_it():
    types = {name: module.content_type for name, module in modules().items()}
    assert "reporter/worker.py" not in types
    assert types["worker.py"] == types["reporter/run.py"] == "text/x-python"
    assert types["python_modules/httpx/_client.py"] == "application/octet-stream"
    assert types["python_modules/workers/workflows.js"] == "application/javascript+module"


def test_nothing_that_was_left_out_is_imported():
    sources = {
        name.removeprefix("python_modules/").removesuffix(".py").replace("/", "."): module.content
        for name, module in modules().items()
        if name.endswith(".py")
    }
    present = {name.removesuffix(".__init__") for name in sources}
    missing = set()
    for name, source in sources.items():
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom):
                parents = name.split(".")[: -node.level] if node.level else []
                target = ".".join([*parents, *filter(None, [node.module])])
                if target.split(".")[0] in {*present, "tollbook"} and target not in present:
                    missing.add(target)
    # httpx expects its command line to be missing, and never asks idna for the UTS 46 mapping.
    assert missing == {"httpx._main", "idna.uts46data"}
