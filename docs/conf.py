from docutils import nodes
from latex2mathml.converter import convert
from sphinx_gallery.sorting import ExplicitOrder

project = "statsmodels_cl"
author = "the statsmodels_cl developers"
copyright = f"2026, {author}"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["manual.css"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
numpydoc_show_class_members = False
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
toc_object_entries_show_parents = "hide"  # or the sidebar has no room for the names
html_math_renderer = (
    "mathml"  # browsers draw it themselves, so no page needs the network
)

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py",
    "ignore_pattern": "reproduce_paper",  # a simulation study, and no tutorial
    "within_subsection_order": ExplicitOrder(
        [
            "epilepsy_trial.py",
            "snp_case_control.py",
            "questionnaire.py",
            "invariance.py",
            "multilevel_binary.py",
            "ordinal_panel.py",
            "trial_with_dropout.py",
            "random_slope.py",
            "joint_outcomes.py",
            "subjects_and_items.py",
            "survey.py",
            "count_series.py",
            "house_prices.py",
            "station_network.py",
            "spatial_field.py",
            "extreme_values.py",
            "plink_files.py",
        ]
    ),
    # The output must follow the package, even where a script has not changed.
    "run_stale_examples": True,
    "capture_repr": (),
    "notebook_extensions": set(),  # some scripts read the command line
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
}
suppress_warnings = ["config.cache"]  # the order above cannot be pickled


def write_mathml(translator, node):
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
