"""Records the checkout on PYTHONPATH. See README.md."""

import sys

if __name__ == "__main__":
    # `python -m` puts this checkout first, where it would hide the release.
    sys.path.append(sys.path.pop(0))
    from tests.release.record import main

    main()
