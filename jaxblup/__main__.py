import sys

from jaxblup.cli import main

sys.exit(main())
