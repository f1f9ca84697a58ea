package main

import (
	"context"
	"fmt"
	"math/rand"
	"net"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/stun"
)

const (
	joinTimeout     = 20 * time.Second
	handshakePoll   = 2 * time.Millisecond
	readInterval    = 50 * time.Millisecond
	reportInterval  = time.Second
	consentInterval = 2500 * time.Millisecond
)

// The ids of the negotiated header extensions. One that was not negotiated is 0.
type extensions struct{ AudioLevel, AbsSendTime, TransportSequence, Mid uint8 }

// The outcome of an offer and an answer.
type negotiated struct {
	LocalPort, Port int
	Address         string
	Local, Remote   credentials
	IsDtlsClient    bool
	// What a publisher sends. A viewer has none.
	Tracks []*track
	// What a viewer receives, by payload type.
	Formats map[uint8]format
}

type client struct {
	transport
	tracks []*track
	viewer *viewer
	// The next transport-wide sequence number.
	sequence uint16
}

// Connects a client, which then runs until the process ends.
func join(terms negotiated) (any, error) {
	socket, err := dial(terms.LocalPort, terms.Address, terms.Port)
	if err != nil {
		return nil, err
	}
	c := &client{tracks: terms.Tracks, viewer: newViewer(terms.Formats), transport: transport{
		socket: socket, local: terms.Local, remote: terms.Remote, tieBreaker: rand.Uint64(),
		mapped:    stun.XORMappedAddress{IP: net.ParseIP(terms.Address), Port: terms.Port},
		reachable: make(chan struct{}), records: make(chan []byte, 16),
	}}
	if err := c.connect(terms.IsDtlsClient); err != nil {
		return nil, fmt.Errorf("the client on port %d did not connect: %w", terms.LocalPort, err)
	}
	every(readInterval, func() {
		c.drain(c.receive)
		if feedback := c.viewer.feedback(); len(feedback) > 0 {
			c.sendRtcp(feedback...)
		}
	})
	every(reportInterval, c.report)
	every(consentInterval, c.check)
	for _, track := range c.tracks {
		track.start(c)
	}
	return true, nil
}

func (c *client) connect(isDtlsClient bool) error {
	ctx, cancel := context.WithTimeout(context.Background(), joinTimeout)
	defer cancel()
	done := make(chan error)
	go func() { done <- c.secure(ctx, isDtlsClient) }()
	for checked := (time.Time{}); ; {
		turn.Lock()
		if time.Since(checked) > 100*time.Millisecond {
			checked = time.Now()
			c.check()
		}
		c.drain(c.receive)
		turn.Unlock()
		select {
		case err := <-done:
			return err
		case <-time.After(handshakePoll):
		}
	}
}

// Tells the protocols apart by their first bytes (RFC 7983 §7, RFC 5761 §4).
func (c *client) receive(datagram []byte, arrival int64) {
	switch {
	case len(datagram) < 12:
	case datagram[0] < 4:
		c.receiveStun(datagram)
	case datagram[0] < 128:
		c.receiveDtls(datagram)
	case c.in == nil:
	case datagram[1] >= 192 && datagram[1] < 224:
		c.receiveRtcp(datagram, arrival)
	default:
		c.viewer.receive(c.in, datagram, arrival)
	}
}

func (c *client) receiveRtcp(datagram []byte, arrival int64) {
	plain, err := c.in.DecryptRTCP(nil, datagram, nil)
	if err != nil {
		window.undecryptable++
		return
	}
	packets, _ := rtcp.Unmarshal(plain)
	for _, packet := range packets {
		switch packet := packet.(type) {
		case *rtcp.SenderReport:
			c.viewer.receiveSenderReport(packet, arrival)
		case *rtcp.PictureLossIndication, *rtcp.FullIntraRequest:
			for _, track := range c.tracks {
				track.owesKeyFrame = true
			}
		}
	}
}

func (c *client) report() {
	for _, track := range c.tracks {
		c.sendRtcp(track.senderReport(), rtcp.NewCNAMESourceDescription(track.Ssrc, c.local.Ufrag))
	}
	if len(c.tracks) == 0 {
		c.sendRtcp(c.viewer.receiverReport(), rtcp.NewCNAMESourceDescription(c.viewer.ssrc, c.local.Ufrag))
	}
}
