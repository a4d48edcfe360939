#!/bin/sh
# Copies a build of libtommy under DESTDIR, and writes nowhere else.
# Usage: install.sh BIN DESTDIR PREFIX LIBDIR VERSION
set -eu
umask 022
bin=$1 destdir=$2 prefix=$3 libdir=$4 version=$5

install -D -m 644 -t "$destdir$prefix/include" libtommy/tommy.h
install -D -m 644 -t "$destdir$libdir" "$bin/libtommy.so.1"
ln -sf libtommy.so.1 "$destdir$libdir/libtommy.so"
mkdir -p "$destdir$libdir/pkgconfig"
sed "s|@PREFIX@|$prefix|; s|@LIBDIR@|$libdir|; s|@VERSION@|$version|" libtommy/tommy.pc.in >"$destdir$libdir/pkgconfig/tommy.pc"
