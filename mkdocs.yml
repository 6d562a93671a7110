site_name: torchtomo
site_description: From raw seismic records to a velocity tomogram that says how far it can be trusted
use_directory_urls: false  # so that the built site opens from disk too
theme:
  name: readthedocs
  navigation_depth: 2
extra_css: [site.css]
markdown_extensions:
  - attr_list
  - mkdocs-click
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            filters: ["!^_"]
            heading_level: 2
            merge_init_into_class: true
            show_source: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/depth-to-rock.md
      - tutorials/site.md
      - tutorials/crosshole.md
      - tutorials/downhole.md
      - tutorials/monitoring.md
      - tutorials/pillar.md
      - tutorials/own-picks.md
      - tutorials/own-model.md
  - Guides:
      - warnings.md
      - layouts.md
      - picking.md
      - inversion.md
      - layers.md
      - sites.md
      - weak-zones.md
      - anisotropy.md
      - attenuation.md
      - timelapse.md
      - engineering.md
      - figures.md
      - moveout.md
      - phases.md
      - imaging.md
      - training.md
      - gpu.md
      - python.md
  - Reference:
      - formats.md
      - commands.md
      - reference.md
      - methods.md
      - benchmarks.md
      - architecture.md
