#!/bin/sh
# The RAPIDS entrypoint activates conda, but prints its licence notice to standard output, where it
# would corrupt piped CSV. So it writes to standard error, and the command gets the real output back.
exec "$RAPIDS_ENTRYPOINT" sh -c 'exec "$@" >&3 3>&-' sh "$@" 3>&1 >&2
