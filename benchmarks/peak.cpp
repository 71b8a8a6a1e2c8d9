// Prints the float32 multiply-adds per second of one core, from independent chains in registers.
#include <chrono>
#include <cstdio>

#include "kernels/cpu/simd.h"

int main(int count, char**) {
  using namespace torchmlip::MLIP_TARGET;
  constexpr int kChains = 12;
  constexpr long kSteps = 20'000'000;
  const Vector<float> factor = Vector<float>{} + 0.5f / float(count);
  double best = 0;
  for (int round = 0; round < 10; ++round) {
    Vector<float> chains[kChains];
    for (int c = 0; c < kChains; ++c) chains[c] = factor * float(c);
    const auto start = std::chrono::steady_clock::now();
    for (long step = 0; step < kSteps; ++step) {
      MLIP_UNROLL
      for (Vector<float>& chain : chains) chain = chain * factor + factor;
    }
    const std::chrono::duration<double> spent = std::chrono::steady_clock::now() - start;
    Vector<float> sum{};
    for (const Vector<float>& chain : chains) sum += chain;
    const double rate = double(kSteps) * kChains * kLanes<float> / spent.count();
    if (sum[0] > 0 && rate > best) best = rate;  // the sum keeps the loop alive
  }
  std::printf("%g\n", best);
}
