import sys

from dpfp.client.cli import main

sys.exit(main())
