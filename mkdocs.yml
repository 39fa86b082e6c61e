site_name: glmmcore
theme: {name: readthedocs, highlightjs: false}
use_directory_urls: false # so that the site opens from a folder, with no server
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            show_root_heading: true
            show_source: false
            show_bases: false
extra_css: [site.css]
markdown_extensions: [tables, fenced_code]
nav:
  - Home: index.md
  - A first analysis: [install.md, own-study.md, paragraphs.md, terms.md]
  - Recipes: [recipes.md, neighbourhoods.md, genes.md]
  - Reference: [command.md, config.md, inputs.md, remote.md, markers.md, checks.md, outputs.md, workflow.md, cluster.md, api.md, lme4.md, reference.md, upgrading.md]
  - The method and its evidence: [choosing.md, method.md, estimation.md, calibration.md, speed.md]
  - The paper: [breast.md, simulation.md]
  - For developers: [contributing.md, architecture.md]
