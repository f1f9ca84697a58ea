apiVersion: v2
name: weir
description: An RTP translator, selective forwarder and mixer, controlled over REST
type: application
version: 0.1.0
appVersion: 0.1.0
keywords: [rtp, webrtc, sfu]
