package main

import (
	"encoding/binary"
	"math/rand"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"
)

const (
	framesPerSecond = 30
	audioInterval   = 20 * time.Millisecond
	maxPayload      = 1150
	// Each payload ends with the time at which it was sent.
	stampSize = 8
	// Seconds from 1900 to 1970.
	ntpEpoch = 2208988800
)

// A microphone or a camera. Its payloads have true Opus and VP8 headers, and zeros for media.
type track struct {
	Mid         string
	Ssrc        uint32
	PayloadType uint8
	Extensions  extensions
	// A camera's rate. A microphone has none.
	Kbps int
	// A microphone's level, in -dBov.
	Level uint8

	client          *client
	clockRate       int64
	began           time.Time
	sequence        uint16
	picture         uint16
	timestamp       uint32
	packets, octets uint32
	owesKeyFrame    bool
}

func (t *track) start(c *client) {
	turn.Lock()
	defer turn.Unlock()
	t.client, t.sequence, t.owesKeyFrame = c, uint16(rand.Intn(1<<15)), true
	if t.Kbps > 0 {
		t.clockRate = 90000
		every(time.Second/framesPerSecond, t.sendPicture)
	} else {
		t.clockRate = 48000
		every(audioInterval, t.sendAudio)
	}
}

// Sends 20 ms of Opus at about 32 kbit/s.
func (t *track) sendAudio() {
	payload := make([]byte, 60+rand.Intn(41))
	// The table of contents: one 20 ms frame of hybrid full-band mono (RFC 6716 §3.1).
	payload[0] = 15 << 3
	t.send(payload, false)
	t.timestamp += uint32(t.clockRate * int64(audioInterval) / int64(time.Second))
}

// Sends a frame within 40% of the mean size, as a burst of packets that differ by at most a byte, as libwebrtc's do.
func (t *track) sendPicture() {
	mean := t.Kbps * 1000 / 8 / framesPerSecond
	left := mean*6/10 + rand.Intn(mean*8/10)
	t.picture++
	for count, first := (left+maxPayload-1)/maxPayload, true; count > 0; count, first = count-1, false {
		size := left / count
		left -= size
		payload := make([]byte, 6+size)
		// The descriptor has a 15-bit picture id, TL0PICIDX and temporal layer 0 (RFC 7741 §4.2).
		payload[0], payload[1], payload[4], payload[5] = 0x80, 0xe0, byte(t.picture), 0x20
		binary.BigEndian.PutUint16(payload[2:], 0x8000|t.picture)
		if first {
			payload[0] |= 0x10
			writeFrameHeader(payload[6:], t.owesKeyFrame)
			t.owesKeyFrame = false
		}
		t.send(payload, count == 1)
	}
	t.timestamp += uint32(t.clockRate / framesPerSecond)
}

// Writes the start of a shown VP8 frame of 1280 by 720 (RFC 6386 §9.1).
func writeFrameHeader(frame []byte, isKey bool) {
	frame[0] = 0x11
	if isKey {
		frame[0] = 0x10
		copy(frame[3:], "\x9d\x01\x2a")
		binary.LittleEndian.PutUint16(frame[6:], 1280)
		binary.LittleEndian.PutUint16(frame[8:], 720)
	}
}

func (t *track) send(payload []byte, marker bool) {
	now := time.Now()
	if t.began.IsZero() {
		t.began = now
	}
	packet := rtp.Packet{Payload: payload, Header: rtp.Header{
		Version: 2, Marker: marker, PayloadType: t.PayloadType, SequenceNumber: t.sequence, Timestamp: t.timestamp, SSRC: t.Ssrc,
	}}
	extend := func(id uint8, value []byte) {
		if id != 0 {
			_ = packet.SetExtension(id, value)
		}
	}
	extend(t.Extensions.AudioLevel, must((&rtp.AudioLevelExtension{Level: t.Level, Voice: t.Level < 50}).Marshal()))
	extend(t.Extensions.AbsSendTime, must(rtp.NewAbsSendTimeExtension(now).Marshal()))
	if t.Extensions.TransportSequence != 0 {
		extend(t.Extensions.TransportSequence, binary.BigEndian.AppendUint16(nil, t.client.sequence))
		t.client.sequence++
	}
	extend(t.Extensions.Mid, []byte(t.Mid))
	binary.BigEndian.PutUint64(payload[len(payload)-stampSize:], uint64(now.UnixNano()))
	t.client.send(must(t.client.out.EncryptRTP(nil, must(packet.Marshal()), nil)))
	t.sequence++
	t.packets++
	t.octets += uint32(len(payload))
	window.countSent(now.UnixNano())
}

func (t *track) senderReport() rtcp.Packet {
	now := time.Now()
	report := &rtcp.SenderReport{SSRC: t.Ssrc, PacketCount: t.packets, OctetCount: t.octets}
	report.NTPTime = uint64(now.Unix()+ntpEpoch)<<32 | uint64(now.Nanosecond())<<32/1e9
	if !t.began.IsZero() {
		report.RTPTime = uint32(now.Sub(t.began).Microseconds() * t.clockRate / 1e6)
	}
	return report
}
