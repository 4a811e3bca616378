# Makes certificates in the ways that people do, in the working directory: NAME.crt and NAME.key.
set -eu
new_key="-nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
is_authority="basicConstraints=critical,CA:TRUE"

# NAME SUBJECT OPTION...
self_signed() {
    name=$1 subject=$2
    shift 2
    openssl req -x509 -subj "/CN=$subject" -keyout "$name.key" -out "$name.crt" "$@"
}

# NAME ISSUER DAYS [EXTENSIONS]. Without extensions, OpenSSL before 3.2 makes version 1.
signed() {
    openssl req -new $new_key -subj "/CN=$1" -keyout "$1.key" -out request
    signer="-CA $2.crt -CAkey $2.key -CAcreateserial"
    [ "$1" != "$2" ] || signer="-signkey $1.key"
    printf '%b\n' "${4-}" >extensions
    openssl x509 -req -in request $signer -days "$3" ${4+-extfile extensions} -out "$1.crt"
}

self_signed ca ca -nodes -newkey rsa:2048
self_signed impostor ca $new_key
self_signed named named $new_key -addext subjectAltName=DNS:elsewhere.test
signed v1-ca v1-ca 9
signed expired-ca expired-ca -1 "$is_authority"
signed middle ca 9 "$is_authority,pathlen:0"
signed expired-middle ca -1 "$is_authority"
signed too-deep middle 9 "$is_authority"
signed fenced ca 9 "$is_authority\nnameConstraints=permitted;DNS:inside.test"

signed v1 ca 9
signed v3 ca 9 "keyUsage=digitalSignature"
signed here ca 9 "subjectAltName=IP:127.0.0.1\nextendedKeyUsage=serverAuth,clientAuth"
signed elsewhere ca 9 "subjectAltName=DNS:elsewhere.test"
signed server-only ca 9 "extendedKeyUsage=serverAuth"
signed client-only ca 9 "$is_authority\nextendedKeyUsage=clientAuth"
signed unknown-critical ca 9 "$is_authority\n1.2.3.4=critical,ASN1:NULL"
signed expired-v1 ca -1
signed expired-v3 ca -1 "keyUsage=digitalSignature"
signed under-expired-ca expired-ca 9 "keyUsage=digitalSignature"
signed outside fenced 9 "$is_authority\nsubjectAltName=DNS:outside.test"
signed v3-chain middle 9 "keyUsage=digitalSignature"
for issuer in impostor v1-ca middle expired-middle too-deep v1 v3; do
    signed "under-$issuer" "$issuer" 9
done

cp under-middle.crt alone.crt
cp under-middle.key alone.key
cat ca.crt middle.crt >bundle.crt
cat middle.crt >>v3-chain.crt
cat fenced.crt >>outside.crt
for issuer in impostor middle expired-middle too-deep v1 v3; do
    cat "$issuer.crt" >>"under-$issuer.crt"
done
cat middle.crt >>under-too-deep.crt
