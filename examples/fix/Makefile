# Needs g++, pkgconf, libquickfix-dev, and libtommy where pkg-config finds it.
OUT ?= bin
CXXFLAGS ?= -O2
# QuickFIX 1.15 needs exception specifications, which C++11 deprecated and C++17 removed.
FLAGS = -std=c++14 -pthread -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Werror -Wno-deprecated

.PHONY: all lint
all: $(OUT)/gateway $(OUT)/initiator

$(OUT)/gateway: gateway.cpp listen.cpp
	@mkdir -p $(OUT)
	$(CXX) $(FLAGS) $(CXXFLAGS) -o $@ $^ $(LDFLAGS) $$(pkg-config --cflags --libs quickfix tommy)

$(OUT)/initiator: initiator.cpp
	@mkdir -p $(OUT)
	$(CXX) $(FLAGS) $(CXXFLAGS) -o $@ $^ $(LDFLAGS) $$(pkg-config --cflags --libs quickfix)

# The analyzer is shallow, or it spends its time inside QuickFIX.
lint:
	clang-tidy --quiet *.cpp -- $(FLAGS) -I../../libtommy -Xclang -analyzer-config -Xclang mode=shallow
