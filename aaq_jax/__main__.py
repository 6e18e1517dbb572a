import sys

from aaq_jax.cli import main

sys.exit(main())
