//go:build !purego

#include "textflag.h"

// SHA-256 (FIPS 180-4) with the SHA extensions. X1 and X2 hold the state as ABEF and CDGH,
// X3 to X6 the message schedule, and AX points at the round constants.

// FOUR runs four rounds on the words in w.
#define FOUR(w, k) \
	MOVOU       (k*16)(AX), X0 \
	PADDD       w, X0          \
	SHA256RNDS2 X0, X1, X2     \
	PSHUFD      $0x0e, X0, X0  \
	SHA256RNDS2 X0, X2, X1

// NEXT replaces the oldest four words, a, by the four that follow d, and runs their rounds.
#define NEXT(a, b, c, d, k) \
	SHA256MSG1 b, a      \
	MOVO       d, X7     \
	PALIGNR    $4, c, X7 \
	PADDD      X7, a     \
	SHA256MSG2 d, a      \
	FOUR(a, k)

#define SIXTEEN(k) \
	NEXT(X3, X4, X5, X6, (k+0)) \
	NEXT(X4, X5, X6, X3, (k+1)) \
	NEXT(X5, X6, X3, X4, (k+2)) \
	NEXT(X6, X3, X4, X5, (k+3))

#define COMPRESS \
	MOVO  X1, X9  \
	MOVO  X2, X10 \
	FOUR(X3, 0)   \
	FOUR(X4, 1)   \
	FOUR(X5, 2)   \
	FOUR(X6, 3)   \
	SIXTEEN(4)    \
	SIXTEEN(8)    \
	SIXTEEN(12)   \
	PADDD X9, X1  \
	PADDD X10, X2

#define LOAD(at, w) \
	MOVOU  at(SI), w \
	PSHUFB X8, w

// WORDS puts the state's words A to D in X3, and E to H in X4.
#define WORDS \
	PSHUFD     $0x1b, X1, X3 \
	PSHUFD     $0x1b, X2, X2 \
	MOVO       X3, X4        \
	PUNPCKLQDQ X2, X3        \
	PUNPCKHQDQ X2, X4

// func tagBlocks(states *[2][8]uint32, whole, last []byte, tag *[Size]byte)
TEXT ·tagBlocks(SB), NOSPLIT, $0-64
	MOVQ  states+0(FP), DI
	MOVQ  whole_base+8(FP), SI
	MOVQ  whole_len+16(FP), CX
	MOVQ  last_len+40(FP), DX
	LEAQ  ·roundConstants(SB), AX
	MOVOU ·bigEndian(SB), X8
	MOVOU 0(DI), X1
	MOVOU 16(DI), X2

inner:
	TESTQ CX, CX
	JNZ   block
	TESTQ DX, DX
	JZ    outer
	MOVQ  last_base+32(FP), SI
	XCHGQ CX, DX

block:
	LOAD(0, X3)
	LOAD(16, X4)
	LOAD(32, X5)
	LOAD(48, X6)
	COMPRESS
	ADDQ $64, SI
	SUBQ $64, CX
	JMP  inner

outer:
	// The inner hash is the outer one's message, and never leaves the registers.
	WORDS
	MOVOU outerPadding<>+0(SB), X5
	MOVOU outerPadding<>+16(SB), X6
	MOVOU 32(DI), X1
	MOVOU 48(DI), X2
	COMPRESS
	WORDS
	PSHUFB X8, X3
	MOVQ   tag+56(FP), DI
	MOVOU  X3, (DI)
	RET

DATA ·bigEndian+0(SB)/8, $0x0405060700010203
DATA ·bigEndian+8(SB)/8, $0x0c0d0e0f08090a0b
GLOBL ·bigEndian(SB), RODATA|NOPTR, $16

// A one bit, zeros, and the length: the key's block and a hash are 768 bits.
DATA outerPadding<>+0(SB)/4, $0x80000000
DATA outerPadding<>+28(SB)/4, $768
GLOBL outerPadding<>(SB), RODATA|NOPTR, $32

// The first 32 bits of the fractions of the first 64 primes' cube roots.
DATA ·roundConstants+0(SB)/8, $0x71374491428a2f98
DATA ·roundConstants+8(SB)/8, $0xe9b5dba5b5c0fbcf
DATA ·roundConstants+16(SB)/8, $0x59f111f13956c25b
DATA ·roundConstants+24(SB)/8, $0xab1c5ed5923f82a4
DATA ·roundConstants+32(SB)/8, $0x12835b01d807aa98
DATA ·roundConstants+40(SB)/8, $0x550c7dc3243185be
DATA ·roundConstants+48(SB)/8, $0x80deb1fe72be5d74
DATA ·roundConstants+56(SB)/8, $0xc19bf1749bdc06a7
DATA ·roundConstants+64(SB)/8, $0xefbe4786e49b69c1
DATA ·roundConstants+72(SB)/8, $0x240ca1cc0fc19dc6
DATA ·roundConstants+80(SB)/8, $0x4a7484aa2de92c6f
DATA ·roundConstants+88(SB)/8, $0x76f988da5cb0a9dc
DATA ·roundConstants+96(SB)/8, $0xa831c66d983e5152
DATA ·roundConstants+104(SB)/8, $0xbf597fc7b00327c8
DATA ·roundConstants+112(SB)/8, $0xd5a79147c6e00bf3
DATA ·roundConstants+120(SB)/8, $0x1429296706ca6351
DATA ·roundConstants+128(SB)/8, $0x2e1b213827b70a85
DATA ·roundConstants+136(SB)/8, $0x53380d134d2c6dfc
DATA ·roundConstants+144(SB)/8, $0x766a0abb650a7354
DATA ·roundConstants+152(SB)/8, $0x92722c8581c2c92e
DATA ·roundConstants+160(SB)/8, $0xa81a664ba2bfe8a1
DATA ·roundConstants+168(SB)/8, $0xc76c51a3c24b8b70
DATA ·roundConstants+176(SB)/8, $0xd6990624d192e819
DATA ·roundConstants+184(SB)/8, $0x106aa070f40e3585
DATA ·roundConstants+192(SB)/8, $0x1e376c0819a4c116
DATA ·roundConstants+200(SB)/8, $0x34b0bcb52748774c
DATA ·roundConstants+208(SB)/8, $0x4ed8aa4a391c0cb3
DATA ·roundConstants+216(SB)/8, $0x682e6ff35b9cca4f
DATA ·roundConstants+224(SB)/8, $0x78a5636f748f82ee
DATA ·roundConstants+232(SB)/8, $0x8cc7020884c87814
DATA ·roundConstants+240(SB)/8, $0xa4506ceb90befffa
DATA ·roundConstants+248(SB)/8, $0xc67178f2bef9a3f7
GLOBL ·roundConstants(SB), RODATA|NOPTR, $256
