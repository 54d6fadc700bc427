#!/bin/sh
# Installs what the sandbox lacks: Debian's packages, then .venv with the extras named as arguments.
# It creates, starts and restarts no cluster, and asks for root only if a package is missing.
set -eu

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

missing_packages() {
    major=$("${PG_CONFIG:-pg_config}" --version 2>/dev/null | sed -E 's/^PostgreSQL ([0-9]+).*/\1/')
    major=${major:-15}
    # PGXS comes with the server's client package. dpfp has no C, so it needs no headers and no compiler.
    for package in "postgresql-$major" "postgresql-plpython3-$major" "postgresql-$major-cron" \
        python3-numpy python3-cryptography python3-venv ca-certificates git
    do
        [ "$(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || echo "$package"
    done
}

# PL/Python depends on the exact version of the server, so installing it may upgrade that, which stops its clusters.
refuse_to_upgrade_a_running_server() {
    if pg_lsclusters --no-header 2>/dev/null | grep -q ' online' &&
        apt-get install --simulate --no-install-recommends "$@" | grep -Eq '^Inst postgresql-([0-9]+|common) \['
    then
        echo "Installing these would upgrade a PostgreSQL server that is running. When it may restart, run:" >&2
        echo "  apt-get install $*" >&2
        exit 1
    fi
}

# Left to themselves, Debian's packages create a cluster named main and start every cluster that is stopped.
install_without_clusters() (
    no_main=/etc/postgresql-common/createcluster.d/dpfp-setup.conf
    no_start=/usr/sbin/policy-rc.d
    [ ! -e "$no_start" ] || no_start=  # the machine has a policy of its own
    trap 'as_root rm -f $no_main $no_start' EXIT
    trap 'exit 1' HUP INT TERM
    echo 'create_main_cluster = off' | as_root install -D -m 644 /dev/stdin "$no_main"
    [ -z "$no_start" ] || printf '#!/bin/sh\nexit 101\n' | as_root install -m 755 /dev/stdin "$no_start"
    as_root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 \
        apt-get install --yes --quiet --no-remove --no-install-recommends "$@"
)

install_packages() {
    set -- $(missing_packages)
    [ $# -gt 0 ] || return 0
    echo "Installing $*"
    as_root apt-get update --quiet || echo "Going on with the package lists that could be read." >&2
    refuse_to_upgrade_a_running_server "$@"
    install_without_clusters "$@"
}

# A copy of pyproject.toml records that an extra is installed. A .venv that is a link belongs to another checkout.
install_extra() {
    if [ -L .venv ] || cmp -s pyproject.toml ".venv/$1.toml"; then return; fi
    echo "Installing .[$1] into .venv"
    [ -x .venv/bin/pip ] || "$python" -m venv .venv
    .venv/bin/pip install --quiet --editable ".[$1]"
    cp pyproject.toml ".venv/$1.toml"
}

if command -v apt-get >/dev/null; then
    install_packages
    python=/usr/bin/python3
else
    echo "Without apt-get, PostgreSQL, PL/Python with numpy and cryptography, and pg_cron are yours to install." >&2
    python=python3
fi
for extra; do install_extra "$extra"; done
