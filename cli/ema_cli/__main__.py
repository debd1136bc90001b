import sys

from ema_cli.main import main

sys.exit(main())
