#!/bin/sh
# Make a private certificate authority, a key for each role, and the Dask configuration that
# requires them. Every process then runs with DASK_CONFIG=DIRECTORY/dask.yaml.
set -eu

if [ $# -lt 1 ] || [ $# -gt 2 ]; then
    echo "usage: $0 DIRECTORY [DAYS]" >&2
    exit 2
fi
days=${2:-365}
case $days in
    '' | *[!0-9]* | 0*) echo "DAYS must be a positive whole number, got '$days'." >&2; exit 2 ;;
esac
if [ -e "$1" ] && [ -n "$(ls -A -- "$1")" ]; then
    echo "$1 is not empty. Name a new directory, so that keys in use are not replaced." >&2
    exit 1
fi

umask 077
mkdir -p -- "$1"
cd -- "$1"
trap 'rm -f ca.key openssl.cnf ./*.csr' EXIT  # with the authority's key gone, nobody can sign more

cat > openssl.cnf <<'END'
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:TRUE, pathlen:0
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[role]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
END

openssl ecparam -name prime256v1 -genkey -noout -out ca.key
openssl req -config openssl.cnf -x509 -new -sha256 -key ca.key -days "$days" \
    -subj "/CN=streamrff cluster" -extensions authority -out ca.pem

here=$(pwd | sed "s/'/''/g")  # quoted for YAML
cat > dask.yaml <<END
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      min-version: 1.3
      ca-file: '$here/ca.pem'
END

for role in scheduler worker client; do
    openssl ecparam -name prime256v1 -genkey -noout -out "$role.key"
    openssl req -config openssl.cnf -new -key "$role.key" -subj "/CN=$role" -out "$role.csr"
    openssl x509 -req -sha256 -in "$role.csr" -CA ca.pem -CAkey ca.key -days "$days" \
        -set_serial "0x$(openssl rand -hex 16)" -extfile openssl.cnf -extensions role \
        -out "$role.pem"
    cat >> dask.yaml <<END
      $role:
        cert: '$here/$role.pem'
        key: '$here/$role.key'
END
done

echo "Run every process with DASK_CONFIG=$(pwd)/dask.yaml"
