#!/bin/sh
# Packs what `make install` installs as a Debian package in dist/. The Makefile runs this with the version.
set -eu
umask 022

version=$1
major=$("$PG_CONFIG" --version | sed -E 's/^PostgreSQL ([0-9]+).*/\1/')
package=postgresql-$major-dpfp

if [ -z "${MAINTAINER:-}" ]; then
    name=$(git config user.name) && address=$(git config user.email) || {
        echo "A package needs a maintainer: make deb MAINTAINER='Name <address>'" >&2
        exit 1
    }
    MAINTAINER="$name <$address>"
fi

root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
chmod 755 "$root"
make --silent install DESTDIR="$root"

mkdir "$root/DEBIAN"
cat > "$root/DEBIAN/control" <<CONTROL
Package: $package
Version: $version
Architecture: all
Maintainer: $MAINTAINER
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: postgresql-$major, postgresql-plpython3-$major, python3 (>= 3.11), python3-numpy (>= 1:1.24),
 python3-cryptography (>= 38)
Suggests: postgresql-$major-cron
Section: database
Priority: optional
Description: private, traceable table sharing for PostgreSQL $major
 dpfp gives each recipient of a table a differentially private view whose noise
 is that recipient's fingerprint, and names the recipient whose copy has leaked.
CONTROL

mkdir -p dist
dpkg-deb --root-owner-group --build "$root" "dist/${package}_${version}_all.deb"
