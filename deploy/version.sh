#!/bin/sh
# Prints the checkout's version, in a form that dpkg sorts: 1.2.0 at the tag v1.2.0,
# 1.2.0+git20260131120000.1a2b3c4 after it, and 0.0.0 in place of a missing tag.
set -eu
if [ ! -e .git ] || ! commit=$(TZ=UTC git log -1 --no-show-signature --date=format-local:%Y%m%d%H%M%S --format=%cd.%h 2>/dev/null); then
	echo 0.0.0+unknown
	exit
fi
tag=$(git describe --tags --match 'v[0-9]*' --abbrev=0 2>/dev/null) || tag=v0.0.0
version=$(echo "${tag#v}" | tr - '~')
git describe --tags --match "$tag" --exact-match >/dev/null 2>&1 || version=$version+git$commit
[ -z "$(git status --porcelain --untracked-files=no)" ] || version=$version+dirty
echo "$version"
