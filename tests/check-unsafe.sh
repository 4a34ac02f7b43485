#!/bin/bash
# Runs the tests of every module of the node that has unsafe code under valgrind's memcheck.
set -euo pipefail
cd "$(dirname "$0")/.."

valgrind='"valgrind", "--quiet", "--error-exitcode=1", "--leak-check=full",
  "--show-leak-kinds=definite", "--errors-for-leak-kinds=definite"'
tests=$(cargo test --locked --workspace --lib -- --list)

filters=()
while read -r file; do
  module=${file#*/src/}
  module=${module%.rs}
  module=${module%/mod}
  filter=${module//\//::}::tests::
  if ! grep --quiet "^$filter" <<<"$tests"; then
    echo "$file has unsafe code, so it needs tests in $filter" >&2
    exit 1
  fi
  filters+=("$filter")
done < <(grep --recursive --files-with-matches 'allow(unsafe_code' node/src node/*/src)

cargo test --locked --workspace --lib --config "target.'cfg(unix)'.runner = [$valgrind]" \
  -- --test-threads 1 "${filters[@]:?no module with unsafe code was found}"
