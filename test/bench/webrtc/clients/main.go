// WebRTC clients for the benchmark, built on Pion's DTLS, SRTP, STUN and RTCP. ../clients.ts drives them over
// HTTP, and does their signalling.
//
// They use no PeerConnection, which costs more for each packet than the servers under test do. A client reads
// its socket in batches, and takes arrival times from the kernel, so its own delay is in no figure.
package main

import (
	"crypto"
	"crypto/x509"
	"encoding/json"
	"log"
	"net/http"
	"os"
	"sync"

	"github.com/pion/dtls/v2/pkg/crypto/fingerprint"
	"github.com/pion/dtls/v2/pkg/crypto/selfsign"
)

// The clients share one core and one receive buffer, so each holds this lock while it works.
var turn sync.Mutex

var certificate = must(selfsign.GenerateSelfSigned())

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func handle[T any](path string, serve func(T) (any, error)) {
	http.HandleFunc(path, func(response http.ResponseWriter, request *http.Request) {
		var body T
		var reply any
		err := json.NewDecoder(request.Body).Decode(&body)
		if err == nil {
			reply, err = serve(body)
		}
		if err != nil {
			http.Error(response, err.Error(), http.StatusInternalServerError)
			return
		}
		_ = json.NewEncoder(response).Encode(reply)
	})
}

func main() {
	handle("/fingerprint", func(struct{}) (any, error) {
		return fingerprint.Fingerprint(must(x509.ParseCertificate(certificate.Certificate[0])), crypto.SHA256)
	})
	handle("/join", join)
	handle("/measure", measure)
	log.Fatal(http.ListenAndServe(os.Args[1], nil))
}
