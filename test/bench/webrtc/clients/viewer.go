package main

import (
	"encoding/binary"
	"math/rand"
	"time"

	"github.com/pion/interceptor/pkg/twcc"
	"github.com/pion/rtcp"
	"github.com/pion/rtp"
	"github.com/pion/srtp/v2"
)

const (
	// Transport-cc feedback goes on every second read, which is libwebrtc's default of 100 ms.
	readsPerFeedback = 2
	// A longer gap is not asked for.
	maxNacked = 250
	// The most blocks in a receiver report (RFC 3550 §6.4.2).
	maxBlocks = 31
)

var started = time.Now().UnixNano()

// How the packets of one payload type are read.
type format struct {
	IsRtx, HasNack bool
	Extensions     extensions
}

// What is known of one SSRC (RFC 3550 §A.3).
type stream struct {
	highest, lost            uint32
	highestThen, lostThen    uint32
	lastSenderReport         uint32
	lastSenderReportReceived int64
}

// The receiving side of a client. It decrypts every packet, and sends NACKs, transport-cc feedback and reports.
type viewer struct {
	ssrc    uint32
	formats [128]format
	streams map[uint32]*stream
	// The streams of packets that have not come, by sequence number, which is all that an RTX packet tells.
	missing         map[uint16]*stream
	nacks           []rtcp.Packet
	arrivals        *twcc.Recorder
	recorded, reads int
}

var (
	header    rtp.Header
	plaintext [1500]byte
)

func newViewer(formats map[uint8]format) *viewer {
	v := &viewer{ssrc: rand.Uint32(), streams: map[uint32]*stream{}, missing: map[uint16]*stream{}}
	v.arrivals = twcc.NewRecorder(v.ssrc)
	for payloadType, format := range formats {
		v.formats[payloadType] = format
	}
	return v
}

func (v *viewer) receive(cipher *srtp.Context, datagram []byte, arrival int64) {
	packet, err := cipher.DecryptRTP(plaintext[:0], datagram, &header)
	if err != nil {
		window.undecryptable++
		return
	}
	format := &v.formats[header.PayloadType]
	if number := header.GetExtension(format.Extensions.TransportSequence); len(number) == 2 {
		v.arrivals.Record(header.SSRC, binary.BigEndian.Uint16(number), (arrival-started)/1000)
		v.recorded++
	}
	payload := packet[payloadOffset(packet):]
	if header.Padding {
		payload = payload[:len(payload)-int(payload[len(payload)-1])]
	}
	var isNew bool
	if format.IsRtx {
		isNew = len(payload) >= 2 && v.recover(binary.BigEndian.Uint16(payload))
	} else {
		isNew = v.advance(header.SSRC, header.SequenceNumber, format.HasNack)
	}
	if isNew && len(payload) >= stampSize {
		window.countDelivered(int64(binary.BigEndian.Uint64(payload[len(payload)-stampSize:])), arrival)
	}
}

func payloadOffset(packet []byte) int {
	offset := 12 + 4*int(packet[0]&0x0f)
	if packet[0]&0x10 != 0 {
		offset += 4 + 4*int(binary.BigEndian.Uint16(packet[offset+2:]))
	}
	return offset
}

// Notes a packet and any gap before it. Returns false for a duplicate.
func (v *viewer) advance(ssrc uint32, sequence uint16, hasNack bool) bool {
	s := v.streams[ssrc]
	if s == nil {
		v.streams[ssrc] = &stream{highest: uint32(sequence), highestThen: uint32(sequence)}
		return true
	}
	step := int16(sequence - uint16(s.highest))
	if step <= 0 {
		return v.recover(sequence)
	}
	if step > 1 && step <= maxNacked {
		var gap []uint16
		for number := uint16(s.highest) + 1; number != sequence; number++ {
			v.missing[number] = s
			gap = append(gap, number)
		}
		if hasNack {
			nack := rtcp.TransportLayerNack{SenderSSRC: v.ssrc, MediaSSRC: ssrc, Nacks: rtcp.NackPairsFromSequenceNumbers(gap)}
			v.nacks = append(v.nacks, &nack)
		}
	}
	s.lost += uint32(step - 1)
	s.highest += uint32(step)
	return true
}

// Returns whether a late or retransmitted packet was missing.
func (v *viewer) recover(sequence uint16) bool {
	s := v.missing[sequence]
	if s != nil {
		s.lost--
		delete(v.missing, sequence)
	}
	return s != nil
}

// Returns the feedback that is due after a read.
func (v *viewer) feedback() []rtcp.Packet {
	packets := v.nacks
	v.nacks = nil
	v.reads++
	// Pion's recorder reports nothing of fewer than two packets.
	if v.reads%readsPerFeedback == 0 && v.recorded >= 2 {
		packets = append(packets, v.arrivals.BuildFeedbackPacket()...)
		v.recorded = 0
	}
	return packets
}

func (v *viewer) receiveSenderReport(report *rtcp.SenderReport, arrival int64) {
	if s := v.streams[report.SSRC]; s != nil {
		s.lastSenderReport, s.lastSenderReportReceived = uint32(report.NTPTime>>16), arrival
	}
}

func (v *viewer) receiverReport() rtcp.Packet {
	report := &rtcp.ReceiverReport{SSRC: v.ssrc}
	for ssrc, s := range v.streams {
		if len(report.Reports) == maxBlocks {
			break
		}
		block := rtcp.ReceptionReport{SSRC: ssrc, TotalLost: s.lost, LastSequenceNumber: s.highest, LastSenderReport: s.lastSenderReport}
		if expected := s.highest - s.highestThen; expected > 0 && s.lost > s.lostThen {
			block.FractionLost = uint8((s.lost - s.lostThen) << 8 / expected)
		}
		if s.lastSenderReport != 0 {
			block.Delay = uint32((time.Now().UnixNano() - s.lastSenderReportReceived) << 16 / 1e9)
		}
		s.highestThen, s.lostThen = s.highest, s.lost
		report.Reports = append(report.Reports, block)
	}
	return report
}
