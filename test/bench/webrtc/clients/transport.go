package main

import (
	"context"
	"crypto/tls"
	"math/rand"
	"net"
	"time"

	"github.com/pion/dtls/v2"
	"github.com/pion/ice/v2"
	"github.com/pion/rtcp"
	"github.com/pion/srtp/v2"
	"github.com/pion/stun"
)

type credentials struct{ Ufrag, Pwd string }

// One client's ICE and DTLS-SRTP. It is the controlling agent, with one candidate, and the server is ICE-lite.
type transport struct {
	*socket
	local, remote credentials
	tieBreaker    uint64
	// The server's address, as its own checks are answered. Janus sends some although it is ICE-lite.
	mapped stun.XORMappedAddress
	// Closed when a connectivity check has been answered.
	reachable chan struct{}
	records   chan []byte
	in, out   *srtp.Context
}

// Sends a check that nominates the pair. Later ones renew consent (RFC 7675).
func (t *transport) check() {
	t.send(must(stun.Build(stun.BindingRequest, stun.TransactionID,
		stun.NewUsername(t.remote.Ufrag+":"+t.local.Ufrag),
		ice.AttrControlling(t.tieBreaker), ice.UseCandidate(), ice.PriorityAttr(0x6e7f1eff),
		stun.NewShortTermIntegrity(t.remote.Pwd), stun.Fingerprint)).Raw)
}

func (t *transport) receiveStun(datagram []byte) {
	message := &stun.Message{Raw: datagram}
	if message.Decode() != nil {
		return
	}
	if message.Type == stun.BindingRequest {
		t.send(must(stun.Build(stun.BindingSuccess, stun.NewTransactionIDSetter(message.TransactionID), &t.mapped,
			stun.NewShortTermIntegrity(t.local.Pwd), stun.Fingerprint)).Raw)
	}
	if message.Type != stun.BindingSuccess {
		return
	}
	select {
	case <-t.reachable:
	default:
		close(t.reachable)
	}
}

func (t *transport) receiveDtls(datagram []byte) {
	select {
	case t.records <- append([]byte(nil), datagram...):
	default:
	}
}

// Waits for ICE, runs the DTLS handshake, and derives the SRTP keys (RFC 5764).
func (t *transport) secure(ctx context.Context, isClient bool) error {
	select {
	case <-t.reachable:
	case <-ctx.Done():
		return ctx.Err()
	}
	near, far := net.Pipe()
	go func() {
		for record := range t.records {
			_, _ = far.Write(record)
		}
	}()
	go func() {
		for buffer := make([]byte, 1500); ; {
			length, err := far.Read(buffer)
			if err != nil {
				return
			}
			t.send(buffer[:length])
		}
	}()

	handshake := dtls.ServerWithContext
	if isClient {
		handshake = dtls.ClientWithContext
	}
	connection, err := handshake(ctx, near, &dtls.Config{
		Certificates: []tls.Certificate{certificate},
		// The server's certificate is self-signed, and the benchmark started the server itself.
		InsecureSkipVerify:     true,
		ClientAuth:             dtls.RequireAnyClientCert,
		SRTPProtectionProfiles: []dtls.SRTPProtectionProfile{dtls.SRTP_AEAD_AES_128_GCM},
	})
	if err != nil {
		return err
	}
	config, state := srtp.Config{Profile: srtp.ProtectionProfileAeadAes128Gcm}, connection.ConnectionState()
	if err := config.ExtractSessionKeysFromDTLS(&state, isClient); err != nil {
		return err
	}
	turn.Lock()
	defer turn.Unlock()
	t.in = must(srtp.CreateContext(config.Keys.RemoteMasterKey, config.Keys.RemoteMasterSalt, config.Profile))
	t.out = must(srtp.CreateContext(config.Keys.LocalMasterKey, config.Keys.LocalMasterSalt, config.Profile))
	return nil
}

func (t *transport) sendRtcp(packets ...rtcp.Packet) {
	t.send(must(t.out.EncryptRTCP(nil, must(rtcp.Marshal(packets)), nil)))
}

// Calls work, in its turn, once an interval. Clients start at random phases, as browsers do.
func every(interval time.Duration, work func()) {
	go func() {
		time.Sleep(time.Duration(rand.Int63n(int64(interval))))
		for ticker := time.NewTicker(interval); ; <-ticker.C {
			turn.Lock()
			work()
			turn.Unlock()
		}
	}()
}
