// The names under which older files call operators that have been renamed since.
#include <ATen/core/dispatch/Dispatcher.h>
#include <torch/library.h>

namespace torchmlip {
namespace {

template <const char* kName>
void call_renamed(const c10::OperatorHandle&, c10::Stack* stack) {
  static const auto renamed = c10::Dispatcher::singleton().findSchemaOrThrow(kName, "");
  renamed.callBoxed(stack);
}

template <const char* kName>
torch::CppFunction forwarded_to() {
  return torch::CppFunction::makeFromBoxedFunction<&call_renamed<kName>>();
}

constexpr char kStatus[] = "torchmlip::kernel_status", kDeviation[] = "torchmlip::report_deviation",
               kDensity[] = "torchmlip::local_density";

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  constexpr auto kKeep = c10::AliasAnalysisKind::CONSERVATIVE;
  library.def(torch::schema("verdict(str kernel, Tensor like) -> int", kKeep),
              forwarded_to<kStatus>());
  library.def(torch::schema("judge(str kernel, Tensor like, float deviation) -> ()", kKeep),
              forwarded_to<kDeviation>());
  library.def(
      "crowding(Tensor vectors, Tensor offsets, Tensor neighbors, Tensor species, Tensor by_pair) "
      "-> Tensor",
      forwarded_to<kDensity>());
}

}  // namespace torchmlip
