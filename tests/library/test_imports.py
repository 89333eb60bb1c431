"""import-linter compares siblings. This also finds a circle that runs through a package's own `__init__`."""

import graphlib

import grimp
import pytest


@pytest.mark.parametrize("package", ["jodest", "jodest_client"])
def test_no_module_imports_itself_through_others(package):
    graph = grimp.build_graph(package, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert set(graphlib.TopologicalSorter(imports).static_order()) == graph.modules
