import sys

from jaxroi.cli import main

sys.exit(main())
